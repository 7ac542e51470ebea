#!/usr/bin/env python3
from kirchinv.api.migration import beam_gathers

main = beam_gathers.as_program()

if __name__ == "__main__":
    main()
