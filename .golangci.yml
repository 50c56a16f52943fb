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
      # Tests use made-up keys, seeded randomness and Caddy's own certificates, and run programs.
      - path: _test\.go|internal/edgetest|internal/caddychange
        linters: [gosec]
      # The harness is the vocabulary of the tests.
      - path: _test\.go
        text: dot-imports
        linters: [revive]
formatters:
  enable:
    - gofmt
