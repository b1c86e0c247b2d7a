TITLE A synapse that tires, times its own pulse, and opens through a cascade. Its numbers are made up.

NEURON {
    POINT_PROCESS TestCascade
    USEION k READ ek WRITE ik
}

PARAMETER { lasts = 0.7 (ms) }
ASSIGNED { v (mV) ek (mV) ik (nA) C }
STATE { R G }

INITIAL { C = 0 }

BREAKPOINT {
    SOLVE chain METHOD derivimplicit
    ik = 0.002*G^2/(G^2 + 0.1)*(v - ek)
}

DERIVATIVE chain {
    R' = 2*C*(1 - R) - 0.3*R
    G' = 0.6*R*(1 - G) - 0.2*G*G
}

NET_RECEIVE(weight, left, last (ms), count) {
    INITIAL { left = 1 }
    if (flag == 0) {
        left = 1 - (1 - left)*exp(-(t - last)/10)
        C = weight*left
        left = left/2
        last = t
        count = count + 1
        net_send(lasts, count)
    } else if (flag == count) {
        C = 0
    }
}
