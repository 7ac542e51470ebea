#!/usr/bin/env python3
from kirchinv.api.velocity import pick

main = pick.as_program()

if __name__ == "__main__":
    main()
