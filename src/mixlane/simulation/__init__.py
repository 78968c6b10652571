"""Made-up traces: a scenario or a generated town under the simulator SUMO, or weeks of commuters."""
