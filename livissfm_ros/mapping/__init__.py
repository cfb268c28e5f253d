"""The Mapper: initialisation, tracking, bundle adjustment, loops and the pose graph."""
