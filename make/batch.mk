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

# Make cannot hold every name in a rule, so no name reaches it or the shell as it is unless it is plain. Any
# other is listed by its octal codes, and has one job that takes its steps in turn.
batch_each = LC_ALL=C; for config in '$(CONFIGS)'/*.yaml; do [ -f "$$config" ] || continue; \
	name=$${config\#\#*/}; name=$${name%.yaml}; case $$name in (*[!A-Za-z0-9._+-]*) $(2);; (*) $(1);; esac; done
batch_text = { LC_ALL=C tr -d '\000\r\377\376' < "$$config"; echo; } | LC_ALL=C sed "1s/^$$(printf '\357\273\277')//"
batch_simulates = $(batch_text) | LC_ALL=C grep -qiE '^simulate *:'
# Print the files after `data:`, `path:` or `mask:` in a config, a line for each.
batch_named = $(batch_text) | LC_ALL=C sed -nE \
	-e "s/^ *\#.*//; s/ +\#[^\"']*$$//" -e '/^data *: *[{]/{ s/^[^{]*[{]/ /; s/[}] *$$//; s/, *([a-z_]+:)/\n \1/g; }' -e p \
	| LC_ALL=C sed -nE -e 's/ *$$//' -e "s/^(data| +path| +mask) *: +[\"']?(.*[^\"'])[\"']?$$/\2/p"
# batch_newer,FILE: whether the config, or a file that it names, is newer than that.
batch_newer = { [ "$$config" -nt $(1) ] || $(batch_named) | ( while IFS= read -r file; do \
	case $$file in (/*) ;; (*) file='$(CONFIGS)'/$$file;; esac; [ "$$file" -nt $(1) ] && exit 0; done; exit 1 ); }

batch_stems := $(addprefix $(OUT)/,$(shell $(call batch_each,echo "$$name",:)))
batch_simulated := $(addprefix $(OUT)/,$(shell $(call batch_each,if $(batch_simulates); then echo "$$name"; fi,:)))
batch_measured := $(filter-out $(batch_simulated),$(batch_stems))
batch_stale := $(filter $(batch_measured),$(addprefix $(OUT)/,$(shell \
	$(call batch_each,if $(call batch_newer,'$(OUT)'/$$name.result.h5); then echo "$$name"; fi,:))))
batch_odd := $(addprefix batch-,$(shell $(call batch_each,:,printf %s "$$name" | od -An -vto1 | tr -d '\n' | tr -s ' ' _; echo)))

.PHONY: batch batch-again $(batch_odd)
batch: $(batch_stems:=.json) $(batch_stems:=.png) $(batch_odd)
	$(if $(batch_stems)$(batch_odd),,$(error there is no *.yaml in $(CONFIGS): set CONFIGS))

# The steps. Where a name is not plain, these two stand for variables of the shell.
batch_config = $(patsubst ./%,%,$(CONFIGS)/$*.yaml)
batch_out = $(OUT)/$*
batch_simulate = $(DPFW) simulate $(batch_config) -o $(batch_out).data.h5 --threads $(THREADS)
# A checkpoint must not pass for a finished result, so a run works under another name. The next
# `make` resumes it, unless the config or the data is newer.
batch_part = $(batch_out).result.h5.part
batch_discard = config=$(batch_config); mkdir -p '$(OUT)'; \
	if $(call batch_newer,$(batch_part)) || [ $(batch_out).data.h5 -nt $(batch_part) ]; \
	then rm -rf $(batch_part) $(batch_part).pieces; fi
batch_reconstruct = $(DPFW) reconstruct $(batch_config) $(1) -o $(batch_part) --threads $(THREADS) \
	$$(test -e $(batch_part) && echo --resume)
batch_keep = mv $(batch_part) $(batch_out).result.h5 && rm -rf $(batch_part).pieces
batch_evaluate = $(DPFW) evaluate $(batch_out).result.h5 --json --threads $(THREADS) > $(batch_out).json.part \
	&& mv $(batch_out).json.part $(batch_out).json
batch_plot = $(DPFW) plot $(batch_out).result.h5 -o $(batch_out).png --threads $(THREADS)

$(batch_simulated:=.data.h5): $(OUT)/%.data.h5: $(CONFIGS)/%.yaml | $(ENV)
	@mkdir -p $(@D)
	$(batch_simulate)

$(batch_simulated:=.result.h5): $(OUT)/%.result.h5: $(CONFIGS)/%.yaml $(OUT)/%.data.h5 | $(ENV)
	@$(batch_discard)
	$(call batch_reconstruct,--data $(batch_out).data.h5)
	@$(batch_keep)

$(batch_stale:=.result.h5): batch-again
$(batch_measured:=.result.h5): $(OUT)/%.result.h5: $(CONFIGS)/%.yaml | $(ENV)
	@$(batch_discard)
	$(call batch_reconstruct)
	@$(batch_keep)

$(batch_stems:=.json): $(OUT)/%.json: $(OUT)/%.result.h5 | $(ENV)
	$(batch_evaluate)

$(batch_stems:=.png): $(OUT)/%.png: $(OUT)/%.result.h5 | $(ENV)
	$(batch_plot)

# batch_stale_beside,SUFFIX,FILE: whether that output is missing, or older than the file.
batch_stale_beside = { [ ! -e "$$out.$(1)" ] || [ $(2) -nt "$$out.$(1)" ]; }

$(batch_odd): batch_config = "$$config"
$(batch_odd): batch_out = "$$out"
$(batch_odd): batch-%: | $(ENV)
	@name=$$(printf "$$(echo $* | tr _ '\134')"); config='$(CONFIGS)'/$$name.yaml; out='$(OUT)'/$$name; \
	mkdir -p '$(OUT)'; set --; \
	if $(batch_simulates); then set -- --data "$$out.data.h5"; \
		if $(call batch_stale_beside,data.h5,"$$config"); then $(batch_simulate) || exit; fi; fi; \
	if $(call batch_stale_beside,result.h5,"$$out.data.h5") \
		|| { [ $$# = 0 ] && $(call batch_newer,"$$out.result.h5"); }; \
	then $(batch_discard); $(call batch_reconstruct,"$$@") && $(batch_keep) || exit; fi; \
	if $(call batch_stale_beside,json,"$$out.result.h5"); then $(batch_evaluate) || exit; fi; \
	if $(call batch_stale_beside,png,"$$out.result.h5"); then $(batch_plot); fi
