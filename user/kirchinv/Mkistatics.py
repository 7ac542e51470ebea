#!/usr/bin/env python3
from kirchinv.api.processing import residual_statics

main = residual_statics.as_program()

if __name__ == "__main__":
    main()
