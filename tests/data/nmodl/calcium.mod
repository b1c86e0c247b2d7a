TITLE A calcium channel m^2 h, with a GHK current and block by calcium. Its numbers are made up.

NEURON {
    SUFFIX test_cal
    USEION cal READ cali, calo WRITE ical VALENCE 2
    RANGE pbar, shift
}

INCLUDE "constants.inc"
DEFINE GATES 2

PARAMETER {
    pbar = 1e-4 (cm/s)
    shift = 0 (mV)
    q10 = 2.5
    kd = 0.01 (mM)
    width = 6 (mV)  : also a key of [[channels]]
}

ASSIGNED { v (mV) celsius (degC) ical (mA/cm2) cali (mM) calo (mM) inf[GATES] tau[GATES] (ms) phi }
STATE { m h }

INITIAL {
    phi = q10^((celsius - 22)/10)
    rates(v - shift)
    m = inf[0]
    h = inf[1]
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    ical = phi*pbar*m^2*h*kd/(kd + cali)*ghk(v, cali, calo)
}

DERIVATIVE gates {
    rates(v - shift)
    m' = phi*(inf[0] - m)/tau[0]
    h' = phi*(inf[1] - h)/tau[1]
}

PROCEDURE rates(u (mV)) {
    TABLE inf, tau DEPEND width FROM -90 TO 30 WITH 24
    FROM k = 0 TO GATES - 1 {
        if (k == 0) {
            inf[k] = 1/(1 + exp(-(u + 20)/width))
        } else {
            inf[k] = 1/(1 + exp((u + 40)/10))
        }
        tau[k] = 1 + 29*k + exp(-(u/40)^2)
    }
}

FUNCTION ghk(v (mV), inside (mM), outside (mM)) (.001 coul/cm3) {
    LOCAL z
    z = 2*FARADAY*v/(R*(celsius + 273.15))
    ghk = 2*FARADAY*z*(inside*exp(z) - outside)/(exp(z) - 1)
}
