# Pattern rules from a config to its data, result, evaluation and figure:
#
#   CONFIGS/x.yaml -> OUT/x.data.h5 -> OUT/x.result.h5 -> OUT/x.json and OUT/x.png
#
#   make -j2 batch CONFIGS=my/configs OUT=my/results     # in a checkout
#   make -j2 -f batch.mk CONFIGS=. OUT=results           # anywhere, with dpfw on the PATH
#
# A config with a `simulate` section gets simulated data. Any other is run on its own data file.

DPFW ?= dpfw
CONFIGS ?= configs
OUT ?= results
# Threads for each job, so that `make -j N` keeps N cores busy and no more.
THREADS ?= 1

batch_configs := $(wildcard $(CONFIGS)/*.yaml)
batch_stems := $(batch_configs:$(CONFIGS)/%.yaml=$(OUT)/%)
batch_simulated := $(patsubst $(CONFIGS)/%.yaml,$(OUT)/%,\
	$(if $(batch_configs),$(shell grep -liE '^simulate *:' $(batch_configs))))
batch_measured := $(filter-out $(batch_simulated),$(batch_stems))

.PHONY: batch
batch: $(batch_stems:=.json) $(batch_stems:=.png)
	$(if $(batch_configs),,$(error there is no *.yaml in $(CONFIGS): set CONFIGS))

# A checkpoint must not pass for a finished result, so a run works under another name. The next
# `make` resumes it, unless the config or the data is newer.
define batch_reconstruct
@for input in $^; do if [ $$input -nt $@.part ]; then rm -rf $@.part $@.part.pieces; fi; done
$(DPFW) reconstruct $< $(1) -o $@.part --threads $(THREADS) $$(test -e $@.part && echo --resume)
@mv $@.part $@ && rm -rf $@.part.pieces
endef

$(batch_simulated:=.data.h5): $(OUT)/%.data.h5: $(CONFIGS)/%.yaml | $(ENV)
	@mkdir -p $(@D)
	$(DPFW) simulate $< -o $@ --threads $(THREADS)

$(batch_simulated:=.result.h5): $(OUT)/%.result.h5: $(CONFIGS)/%.yaml $(OUT)/%.data.h5 | $(ENV)
	$(call batch_reconstruct,--data $(word 2,$^))

# The file after `data:` or `path:` in a config is a prerequisite too, if its name has no spaces.
batch_pattern := s/\#.*//; s/["']//g; s/^(data|.*[ {]path): *([^ ,{}[:cntrl:]]+).*/\2/p
batch_named = $(shell sed -nE '$(subst ','\'',$(batch_pattern))' $(1))
batch_data = $(wildcard $(foreach name,$(call batch_named,$(1)),$(if $(filter /%,$(name)),,$(CONFIGS)/)$(name)))

.SECONDEXPANSION:
$(batch_measured:=.result.h5): $(OUT)/%.result.h5: $(CONFIGS)/%.yaml $$(call batch_data,$(CONFIGS)/$$*.yaml) | $(ENV)
	@mkdir -p $(@D)
	$(call batch_reconstruct)

$(batch_stems:=.json): %.json: %.result.h5 | $(ENV)
	$(DPFW) evaluate $< --json --threads $(THREADS) > $@.part
	@mv $@.part $@

$(batch_stems:=.png): %.png: %.result.h5 | $(ENV)
	$(DPFW) plot $< -o $@ --threads $(THREADS)
