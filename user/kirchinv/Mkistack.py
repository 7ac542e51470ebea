#!/usr/bin/env python3
from kirchinv.api.gathers import stack

main = stack.as_program()

if __name__ == "__main__":
    main()
