"""Functions of a finished map: the cloud and its colour, the report and the exports."""
