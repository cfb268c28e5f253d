"""The sections of the settings model."""
