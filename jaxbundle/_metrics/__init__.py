"""Proximal terms <M d, d> / (2 t), each kept through the inverse W of its matrix M."""
