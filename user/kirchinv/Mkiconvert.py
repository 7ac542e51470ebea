#!/usr/bin/env python3
from kirchinv.api.conversion import convert

main = convert.as_program()

if __name__ == "__main__":
    main()
