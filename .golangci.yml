version: "2"
linters:
  enable:
    - bodyclose
    - errorlint
    - gocritic
    - gosec
    - misspell
    - modernize
    - nolintlint
    - revive
    - unconvert
    - unparam
  exclusions:
    presets:
      - std-error-handling
    rules:
      # Tests use made-up keys, seeded randomness and Caddy's own certificates.
      - path: _test\.go
        linters: [gosec]
formatters:
  enable:
    - gofmt
