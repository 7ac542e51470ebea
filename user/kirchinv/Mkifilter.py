#!/usr/bin/env python3
from kirchinv.api.processing import filter_traces

main = filter_traces.as_program()

if __name__ == "__main__":
    main()
