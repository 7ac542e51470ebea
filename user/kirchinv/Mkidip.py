#!/usr/bin/env python3
from kirchinv.api.velocity import dips

main = dips.as_program()

if __name__ == "__main__":
    main()
