"""The training shell: configs, run folders, checkpoints, tracking and export."""
