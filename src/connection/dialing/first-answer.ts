import { toError } from '../../errors.js';
import { clearTimeout, setTimeout } from '../../time/timers.js';

/**
 * Asks in order, and resolves with the first answer. Each question has `headStart` ms to itself before the next is
 * asked as well, so that a silent server holds nothing up. When all fail, `choose` makes one error of theirs.
 */
export function firstAnswer<Answer>(
  questions: (() => Promise<Answer>)[],
  headStart: number,
  choose: (errors: Error[]) => Error,
): Promise<Answer> {
  return new Promise((resolve, reject) => {
    const errors: Error[] = [];
    let asked = 0;
    let answered = false;
    let timer: NodeJS.Timeout | undefined;
    const askNext = (): void => {
      clearTimeout(timer);
      if (answered) return;
      if (errors.length === questions.length) reject(choose(errors));
      const question = questions[asked++];
      if (!question) return;
      timer = setTimeout(askNext, headStart);
      question().then(
        (answer) => {
          answered = true;
          clearTimeout(timer);
          resolve(answer);
        },
        (error) => {
          errors.push(toError(error));
          askNext();
        },
      );
    };
    askNext();
  });
}
