version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, errorlint, gocritic, misspell, nilerr, revive, unconvert, usestdlibvars]
  settings:
    misspell: {locale: UK, ignore-rules: [analyze, color, dialog, initialize, neighbor, normalize, normalized, unrecognized]}
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/nira/nira]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
