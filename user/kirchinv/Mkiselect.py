#!/usr/bin/env python3
from kirchinv.api.selection import select_traces

main = select_traces.as_program()

if __name__ == "__main__":
    main()
