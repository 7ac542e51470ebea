#!/usr/bin/env python3
from kirchinv.api.depth_velocity import residual_moveout

main = residual_moveout.as_program()

if __name__ == "__main__":
    main()
