# HOLOS on simulated merges.
extends: [forecaster, method/holos]
