"""Runs, their output folder and their workspace. Only here do recordings, the mapper and the products meet."""
