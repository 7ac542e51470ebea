#!/usr/bin/env python3
from kirchinv.api.modeling import green_functions

main = green_functions.as_program()

if __name__ == "__main__":
    main()
