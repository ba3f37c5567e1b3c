"""Our 94-level collisional-radiative model of lithium, in eV, cm and s. docs/lithium.md gives its standing."""
