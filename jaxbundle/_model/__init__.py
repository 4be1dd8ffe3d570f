"""The cutting-plane model that all bundle methods share: cuts, subproblem and stopping test."""
