#!/usr/bin/env python3
from kirchinv.api.migration import migrate

main = migrate.as_program()

if __name__ == "__main__":
    main()
