"""An unregulated crowd, and the POMDP of driving in it."""
