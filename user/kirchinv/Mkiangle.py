#!/usr/bin/env python3
from kirchinv.api.migration import angle_gathers

main = angle_gathers.as_program()

if __name__ == "__main__":
    main()
