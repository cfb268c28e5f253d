"""Scan, Image and Rig: the plain data that every floor above shares."""
