"""The two methods. Each is a plan: a list of stages that add terms to a fit."""
