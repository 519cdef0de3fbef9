version: "2"
run:
  build-tags: [ncruces]
linters:
  default: standard
  enable:
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # What a deferred Close could report has been reported by the calls before it.
      - linters: [errcheck]
        source: '^\s*defer .+\.Close\(\)$'
      # The pool must serve drivers that have only the old methods.
      - linters: [staticcheck]
        text: 'SA1019'
        path: internal/drivercall/|drivers_test\.go|dialertest/wrappers\.go
formatters:
  enable: [gofmt, goimports]
