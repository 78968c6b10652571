"""The hidden Markov model of Zolotavkin et al. (ICISSP 2023), with its three entropies."""

from mixlane.theory.channel import Channel
from mixlane.theory.markov import Estimate, Model, Sample, WorstCase

__all__ = ["Channel", "Estimate", "Model", "Sample", "WorstCase"]
