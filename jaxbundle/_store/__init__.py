"""The saved form of a solve. Only this folder spells its keys."""
