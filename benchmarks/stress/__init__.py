"""Hundreds of short, spoilt recordings: how often is the map wrong, and does the product know?"""
