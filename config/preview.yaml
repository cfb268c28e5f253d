# A quick look: no cameras, and a coarse cloud.
/**:
  ros__parameters:
    input:
      use_cameras: false
    cloud:
      resolution_m: 0.2
      remove_moving: false
