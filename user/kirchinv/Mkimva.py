#!/usr/bin/env python3
from kirchinv.api.depth_velocity import depth_tomography

main = depth_tomography.as_program()

if __name__ == "__main__":
    main()
