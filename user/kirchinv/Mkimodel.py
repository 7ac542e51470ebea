#!/usr/bin/env python3
from kirchinv.api.modeling import model

main = model.as_program()

if __name__ == "__main__":
    main()
