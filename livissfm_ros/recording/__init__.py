"""Bags, point layouts, images, clocks and calibration files, turned into Scan, Image and Rig."""
