from b2l_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
