"""Generators trip when their bus goes dark, and come back only minutes after its supply."""

import numpy as np

from sda_daemon.grid.network import Bools, Complexes, Floats, Network
from sda_daemon.grid.phases.loads import without_generating_legs


def gross_load_kva(network: Network) -> Complexes:
    """What each bus draws with its generation off. One that feeds in has at least that much generation."""
    load = network.load_kva + network.generation_kw + 1j * network.generation_kvar
    unstated = (network.load_kva.real < 0) & (network.generation_kw == 0)
    return np.asarray(load.real.clip(0) + 1j * np.where(unstated, load.imag.clip(0), load.imag))


def under_loads(network: Network, load_kva: Complexes, generation_kw: Floats | None = None) -> Network:
    """The grid under other net loads, with the generation that runs then. NaN says that it is not known.

    Such a bus is taken to draw the same share of its load as those without generation do.
    """
    stated_kw = network.generation_kw
    if not stated_kw.any():
        return network.at(load_kva=load_kva)
    gross_kw = gross_load_kva(network).real
    plain = (stated_kw == 0) & (gross_kw > 0)
    share = load_kva.real[plain].sum() / gross_kw[plain].sum() if plain.any() else 1.0
    running_kw = (share * gross_kw - load_kva.real).clip(0, stated_kw)
    if generation_kw is not None:
        running_kw = np.where(np.isnan(generation_kw), running_kw, generation_kw)
    running = np.divide(running_kw, stated_kw, out=np.zeros_like(stated_kw), where=stated_kw > 0)
    return network.at(
        load_kva=load_kva, generation_kw=running_kw, generation_kvar=network.generation_kvar * running
    )


def without_generation(network: Network, off: Bools) -> Network:
    """The same grid with the generation of these buses off; the network itself if they have none."""
    load_kva = np.where(off, gross_load_kva(network), network.load_kva)
    phases = without_generating_legs(network, off) if network.has_phases else None
    if phases is None and np.array_equal(load_kva, network.load_kva):
        return network
    return network.at(
        load_kva=load_kva,
        phases=phases,
        generation_kw=network.generation_kw * ~off,
        generation_kvar=network.generation_kvar * ~off,
    )
