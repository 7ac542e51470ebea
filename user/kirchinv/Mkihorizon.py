#!/usr/bin/env python3
from kirchinv.api.amplitudes import horizon

main = horizon.as_program()

if __name__ == "__main__":
    main()
