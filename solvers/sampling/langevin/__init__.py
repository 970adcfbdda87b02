"""The Langevin equation of a diffusion, in time steps that respect its boundaries."""

from .process import Langevin

__all__ = ["Langevin"]
