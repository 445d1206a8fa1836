"""The sums of a whole series in special cases: for many outputs, and for a start that stays open."""
