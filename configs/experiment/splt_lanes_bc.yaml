# Behaviour cloning on the backbone of `splt_lanes`.
extends: [splt_lanes, method/sequence_policy]
