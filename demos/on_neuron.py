"""The cell of `ibfem demo on_neuron`, which calls `main`. Copy both files to start your own."""

from pathlib import Path

from matplotlib.figure import Figure

import ibfem


def main(scenario, out):
    from neuron import h

    h.load_file("stdrun.hoc")
    # A ball and stick, with the squid's channels at their own 6.3 °C. Its sizes are our choice.
    soma, dendrite = h.Section(name="soma"), h.Section(name="dendrite")
    soma.L = soma.diam = 15
    dendrite.L, dendrite.diam, dendrite.nseg = 400, 1, 41
    dendrite.connect(soma(1))
    for section in soma, dendrite:
        section.Ra = 150
        section.insert("hh")
    pulse = h.IClamp(soma(0.5))
    pulse.delay, pulse.dur, pulse.amp = 8, 1, 0.4
    places = {"soma": soma(0.5), "dendrite at the spine": dendrite(0.5)}
    voltages = {name: h.Vector().record(place._ref_v) for name, place in places.items()}

    with ibfem.Simulation(scenario, out) as spine:
        ibfem.attach(spine, dendrite(0.5))
        h.dt = float(scenario.time.step)
        h.finitialize(-65)
        h.continuerun(float(scenario.time.end))
    return draw(spine.traces, voltages)


def draw(traces, voltages):
    figure = Figure(figsize=(7, 7), layout="constrained")
    voltage, current, calcium = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    for name, recorded in voltages.items():
        voltage.plot(traces.time_ms, recorded.to_python(), label=f"{name} (NEURON)")
    voltage.plot(traces.time_ms, traces.head_v_bulk_mV, "k--", linewidth=1, label="head (ibfem)")
    voltage.set(ylabel="Voltage (mV)", xmargin=0)
    voltage.legend(frameon=False)
    current.plot(traces.time_ms, traces.base_current_pA, "k", linewidth=1)
    current.set(ylabel="Neck current,\nto the dendrite (pA)", xmargin=0)
    calcium.plot(traces.time_ms, traces.head_Ca_inside_uM, "k", linewidth=1)
    calcium.set(ylabel="Head calcium (µM)", xlabel="Time (ms)", xmargin=0)
    return figure


if __name__ == "__main__":
    main(ibfem.Scenario.load(Path(__file__).with_suffix(".toml")), "out").savefig("out/cell.png")
