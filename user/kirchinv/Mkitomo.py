#!/usr/bin/env python3
from kirchinv.api.velocity import slowness_changes

main = slowness_changes.as_program()

if __name__ == "__main__":
    main()
