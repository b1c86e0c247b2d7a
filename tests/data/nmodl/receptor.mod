TITLE A receptor with two open levels, and a block that follows the voltage. Its numbers are made up.

NEURON {
    POINT_PROCESS TestReceptor
    POINTER T
    NONSPECIFIC_CURRENT i
    RANGE gmax
}

PARAMETER { gmax = 40 (pS) e = -5 (mV) kon = 0.004 (/uM /ms) }
ASSIGNED { v (mV) i (nA) T (mM) block }
STATE { O[2] C }

INITIAL { C = 1 }

BREAKPOINT {
    block = 1/(1 + 0.2*exp(-v/20))
    SOLVE scheme METHOD sparse
    i = (1e-6)*gmax*(0.4*O[0] + O[1])*block*(v - e)
}

KINETIC scheme {
    ~ C <-> O[0] (kon*T*1000, 0.3)
    ~ O[0] <-> O[1] (0.8, 0.2*exp(v/80))
    CONSERVE C + O[0] + O[1] = 1
}
