# Needs Go and make. Each target installs whatever else it needs.

export CGO_ENABLED := 0

LINTER_VERSION := v2.15.0
BIOME_VERSION := 2.6.11
TYPESCRIPT_VERSION := 7.1.2
LINTER := .tools/golangci-lint-$(LINTER_VERSION)
JS := .tools/js-$(BIOME_VERSION)-$(TYPESCRIPT_VERSION)
# Labs need root. Only the finished programs run as root, never the compiler.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
FUZZTIME ?= 20s
# The folder of the CAIDA files that docs/evaluation.md names, if you have them.
override CAIDA := $(abspath $(CAIDA))
# ZONES may name a folder of more *.zone files, whose answers are compared with Knot's.

.PHONY: build install demo test lint packages xdp bench fuzz clean

build:
	go build -o bin/nira ./cmd/nira

install: build
	$(SUDO) install -m 755 bin/nira /usr/local/bin/nira
	$(SUDO) install -D -m 644 deploy/nira.desktop /usr/local/share/applications/nira.desktop
	$(SUDO) install -D -m 644 web/page/icon.svg /usr/local/share/icons/hicolor/scalable/apps/nira.svg

demo: build
	$(SUDO) bin/nira demo

test: packages lint build
	CAIDA="$(CAIDA)" ZONES="$(abspath $(ZONES))" go test -count=1 $(if $(CAIDA),-tags caida) $$(go list ./... | grep -v /e2e)
	go build -o bin/ ./examples/...
	go test -c -o bin/e2e.test ./internal/e2e
	cd internal/e2e && $(SUDO) env CI="$$CI" NIRA_BUILT="$(CURDIR)/bin" ../../bin/e2e.test -test.parallel=4 -test.timeout=20m

lint: packages $(LINTER) $(JS)
	$(LINTER) run
	$(JS)/node_modules/.bin/biome ci --error-on-warnings
	$(JS)/node_modules/.bin/tsc
	shellcheck .ci/run .ci/packages
	go mod tidy -diff

packages:
	.ci/packages

$(LINTER):
	GOBIN="$(CURDIR)/.tools" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER_VERSION)
	mv .tools/golangci-lint $@

# The object is committed, so that building needs no clang. A test compiles it again, and compares.
xdp: packages
	XDP_WRITE=1 go test -count=1 ./forwarder/internal/xdp -run TestTheObjectIsThatOfTheSource

# Only the linters of the page need Node.
$(JS): | packages
	npm install --prefix $@.new --no-audit --no-fund @biomejs/biome@$(BIOME_VERSION) typescript@$(TYPESCRIPT_VERSION)
	mv $@.new $@

bench: packages build
	go build -o bin/bench ./internal/bench
	$(SUDO) bin/bench -nira bin/nira -caida "$(CAIDA)" $(BENCH)

fuzz:
	@grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z]*' . | sed 's|/[^/]*:func | |' | while read -r package name; do \
		go test "$$package" -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) || exit 1; \
	done

clean:
	rm -rf bin .tools
