TITLE A potassium channel in the old style, which steps its own gate. Its numbers are made up.

NEURON {
    SUFFIX test_stepped
    USEION k READ ek WRITE ik
}

PARAMETER { gbar = 30 (pS/um2) }
ASSIGNED { v (mV) dt (ms) ek (mV) ik (mA/cm2) ninf tau (ms) }
STATE { n }
LOCAL share

BREAKPOINT {
    SOLVE relax
    ik = (1e-4)*gbar*n*n*(0.7*n + 0.3)*(v - ek)
}

PROCEDURE relax() {
    if (v < -40) { tau = 4 }
    if (v >= -40) { tau = 1.5 }
    ninf = 1/(1 + exp(-(v + 30)/9))
    share = 1 - exp(-dt/tau)
    n = n + share*(ninf - n)
    VERBATIM
    return 0; /* as old translators asked */
    ENDVERBATIM
}

PROCEDURE report() {
    VERBATIM
    n = 0.5;
    ENDVERBATIM
}
