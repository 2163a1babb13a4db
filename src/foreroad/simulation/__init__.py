"""The traffic simulator, its scenario suites and its Gymnasium environments."""
