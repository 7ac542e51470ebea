#!/usr/bin/env python3
from kirchinv.api.velocity import invert_picks

main = invert_picks.as_program()

if __name__ == "__main__":
    main()
