"""Mendelian randomization from tables."""
