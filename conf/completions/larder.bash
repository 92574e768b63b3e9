# shellcheck shell=bash
# Completion for bash. The commands, options and settings come from larder itself.

_larder() {
	local word previous='' words=() answer candidate

	# bash cuts words at each "=", and completes only what follows the last.
	for word in "${COMP_WORDS[@]:1:COMP_CWORD}"; do
		if [[ ${#words[@]} != 0 && ($word == = || $previous == =) ]]; then
			words[-1]+=$word
		else
			words+=("$word")
		fi
		previous=$word
	done
	word=${words[-1]}
	mapfile -t answer < <("${COMP_WORDS[0]}" --complete "${words[@]}" 2>/dev/null)

	COMPREPLY=()
	case ${answer[0]-} in
	words)
		for candidate in "${answer[@]:1}"; do
			candidate=${candidate%%$'\t'*}
			COMPREPLY+=("${candidate#"${word%"${word##*=}"}"}")
		done
		if [[ ${COMPREPLY[0]-} == *= ]]; then
			compopt -o nospace 2>/dev/null
		fi
		;;
	mounts)
		while IFS= read -r candidate; do
			if [[ $candidate == "$word"* ]]; then
				COMPREPLY+=("$(printf %q "$candidate")")
			fi
		done < <(findmnt --list --noheadings --output TARGET --types fuse.larder)
		;;
	esac
	return 0
}

# With no replies, bash completes file names.
complete -o default -F _larder larder
