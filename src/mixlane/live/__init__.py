"""The vehicle, its link to its partner, and the roadside unit."""
