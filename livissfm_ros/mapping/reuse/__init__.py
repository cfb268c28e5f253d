"""Finished maps used again: merged with each other, or as the ground on which a rig is located."""
