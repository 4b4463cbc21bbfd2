"""Fine maps from figures by area, which add up to those figures."""
