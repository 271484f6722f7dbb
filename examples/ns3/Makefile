# Builds build/save-drop and build/received-spectra. See docs/ns3.md.
#   make               installs ns-3 from PyPI into build/, and uses that
#   make NS3=FOLDER    uses your own ns-3: FOLDER has include/ns3, and lib or lib64
PYTHON ?= python3
CXXFLAGS ?= -O2
FROM_PYPI := build/pypi/ns3
NS3 ?= $(FROM_PYPI)

STANDARD := c++20
MODULES := spectrum propagation antenna mobility network core
SHARED := build/scenario.o build/element-order.o build/npy.o
MODEL := build/csistore-channel-model.o build/remote-drop.o build/service.o

.PHONY: all clean
.DELETE_ON_ERROR:

all: build/save-drop build/received-spectra

build/save-drop: build/save-drop.o $(SHARED)
build/received-spectra: build/received-spectra.o $(MODEL) $(SHARED)
build/received-spectra: LDLIBS += -lcurl

# The libraries' names hold ns-3's version, and may hold its build profile.
build/save-drop build/received-spectra:
	folder=$$(dirname "$$(realpath "$(NS3)"/lib*/libns3*-core*.so | head -n 1)") && \
	$(CXX) $(LDFLAGS) -o $@ $^ $(MODULES:%="$$folder"/libns3*-%*.so) -Wl,-rpath,"$$folder" $(LDLIBS)

# The Boost that comes with ns-3 from PyPI is too old for C++20.
build/remote-drop.o build/service.o: STANDARD := c++17

build/%.o: %.cc $(wildcard *.h) build/ns3-folder
	$(CXX) -std=$(STANDARD) -Wall -Wextra -isystem "$(NS3)/include" $(CPPFLAGS) $(CXXFLAGS) -c -o $@ $<

# Changes when NS3 does, so that everything is then compiled again.
build/ns3-folder: $(if $(filter $(FROM_PYPI),$(NS3)),build/pypi/installed) FORCE
	@test -d "$(NS3)/include/ns3" || { echo "NS3 is $(NS3), which has no include/ns3." >&2; exit 1; }
	@mkdir -p build
	@echo "$(NS3)" | cmp -s - $@ || echo "$(NS3)" > $@

# Only the wheel's headers and libraries are used, so its Python version need not be yours.
build/pypi/installed:
	$(PYTHON) -m pip install --quiet --no-deps --no-compile --upgrade --target $(@D) \
		--only-binary :all: --python-version 3.11 ns3==3.44.post0
	@touch $@

clean:
	rm -rf build

FORCE:
