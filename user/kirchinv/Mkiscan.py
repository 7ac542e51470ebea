#!/usr/bin/env python3
from kirchinv.api.velocity import scan

main = scan.as_program()

if __name__ == "__main__":
    main()
