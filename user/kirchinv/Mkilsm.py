#!/usr/bin/env python3
from kirchinv.api.migration import least_squares

main = least_squares.as_program()

if __name__ == "__main__":
    main()
