#!/usr/bin/env python3
from kirchinv.api.amplitudes import ava

main = ava.as_program()

if __name__ == "__main__":
    main()
